"""The only code that reads a jaxpr, defines a primitive, caches compiled code or steers XLA.

`programs` reads and rewrites traced functions, and `analyses` finds their kinks, jumps and forms.
`nan_safe` keeps a closed choice's NaN out of derivatives, and `stray_indices` finds reads beyond a
table's end. `operations` has our other primitives. `user_code` makes lasting copies of the user's
functions, and `sharding` runs our code under the user's mesh. The files beside these deal with
pytrees, compiled code, precision, devices and memory.
"""
