"""From a torch function to a program for the compiled core.

`trace` lists the operations of one call. `lowering` turns them into a `graph` of single numbers,
`fits` adds the Jacobian or the sigma points, and `assembly` writes the instructions. Only the
first step is repeated at every call: the rest depends on the list alone, and is cached by it.
"""
