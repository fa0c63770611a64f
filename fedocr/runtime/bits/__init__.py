"""Binary networks on packed bits: XNOR and popcount, without TensorFlow."""
