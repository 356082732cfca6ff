"""All that reads a jaxpr or leans on the compiler; devices and their threads."""
