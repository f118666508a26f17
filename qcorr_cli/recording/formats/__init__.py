"""Read the headers of each format, in a module that bears its name. `registry` lists them all."""
