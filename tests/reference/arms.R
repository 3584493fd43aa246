# Writes arms.json: synthetic two-arm studies, and the effects that metafor works out from them.
# Run from this folder: Rscript arms.R
suppressMessages({library(metafor); library(jsonlite)})

counts <- data.frame(ai = c(12, 0, 7, 0, 20), n1i = c(80, 40, 60, 25, 20),
                     ci = c(20, 4, 15, 0, 17), n2i = c(82, 41, 61, 30, 22))
means <- data.frame(m1i = c(5.1, -4.2, 130), sd1i = c(1.2, 3.1, 18), n1i = c(30, 4, 210),
                    m2i = c(6.0, -1.5, 127), sd2i = c(1.4, 2.2, 21), n2i = c(31, 3, 190))

effects <- function(measure, table) {
  computed <- do.call(escalc, c(list(measure = measure), table))
  list(table = table, estimate = as.numeric(computed$yi), variance = computed$vi)
}
pinned <- c(lapply(c(OR = "OR", RR = "RR", RD = "RD"), effects, counts),
            lapply(c(MD = "MD", SMD = "SMD"), effects, means))
write_json(pinned, "arms.json", digits = 12, dataframe = "columns")
