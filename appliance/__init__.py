"""The `cbfs` command and the embedded cluster. `appliance.scripting` connects a Python program to them."""
