"""The protocol through a folder of files, for a device that jaxqse cannot drive."""
