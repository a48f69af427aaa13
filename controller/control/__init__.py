"""The decision core: state, inputs and the time in; commands and alarms out. It does no I/O."""
