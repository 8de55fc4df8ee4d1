"""One module per command. Each imports its machinery only when it runs, which keeps `--help` quick."""
