"""`python -m bench_pde`, which is the same program as the installed `bench-pde`."""

import sys

if __name__ == "__main__":
    # Python has put the working directory first on the import path. That directory may hold
    # someone else's files, which would then run in place of our libraries.
    if not sys.flags.safe_path:
        del sys.path[0]
    from bench_pde.cli.app import main

    main()
