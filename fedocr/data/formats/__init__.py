"""One module for each family of label formats. `fedocr.data.labels` chooses among them."""
