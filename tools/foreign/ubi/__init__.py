"""UBI: logical erase blocks of volumes, on the physical ones of a chip."""
