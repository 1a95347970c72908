"""`python -m jaxpat`."""

from .cli import main

raise SystemExit(main())
