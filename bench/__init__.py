"""Speed and memory beside the peers. Run `python -m bench --help`."""
