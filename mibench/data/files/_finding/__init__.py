"""Finding a study's files, their subjects and the files that belong to them."""
