"""`fedocr demo`: sites that photograph meters which the shipped base has never seen."""
