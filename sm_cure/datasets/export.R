# Write one data frame as CSV. Arguments: "package" or "file", that package or file, the
# data frame's name, and the CSV to write.
arguments <- commandArgs(trailingOnly = TRUE)
found <- new.env()
if (arguments[1] == "file") {
  load(arguments[2], envir = found)
} else {
  utils::data(list = arguments[3], package = arguments[2], envir = found)
}
frame <- found[[arguments[3]]]
if (!is.data.frame(frame)) stop("there is no data frame called ", arguments[3], call. = FALSE)
utils::write.csv(frame, arguments[4], row.names = FALSE, fileEncoding = "UTF-8")
