"""`python -m jaxcrm`."""

from .cli.commands import main

main()
