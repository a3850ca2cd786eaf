"""One module per command, each with `run(args)`. Their arguments are in tools/cd_buffer_cli."""
