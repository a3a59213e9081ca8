"""The EM-REML estimator of Tawiah, McLachlan and Ng (2019), section 2.3."""
