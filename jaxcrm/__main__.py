"""`python -m jaxcrm`."""

from .cli import main

main()
