"""`python -m jaxepi`."""

from .cli.main import main

main()
