"""One module for each command, with a function `command` whose parameters are its flags."""
