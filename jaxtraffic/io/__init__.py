"""Everything that reads or writes a file, in a subpackage for each job.

`scenarios` loads a scenario file. The files that it names are read by `tables`, by `network` and by `geo`. A subpackage
for each model holds its keys, builds its problem and says what is stored of its solution, as `models` describes.
`results` and `checkpoints` store a solution and a solver's state. `folders` keeps outputs from replacing other files.
"""
