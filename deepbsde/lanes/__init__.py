"""Ordinary Python arithmetic, recorded as LLVM code in which each SIMD lane holds one path.

`builder` records, `maths` and `vectors` add functions and arrays, `compiler` makes machine
code, and `machine` stores and runs it.
"""
