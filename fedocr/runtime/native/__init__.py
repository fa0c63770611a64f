"""Reading with an int8 model in C, on x86-64 with AVX2, where LiteRT's int8 is slower than floats.

It is only a faster way to the same reading. What it cannot do is left to LiteRT and OpenCV.
"""
