"""The methods that CD-Buffer is compared with."""
