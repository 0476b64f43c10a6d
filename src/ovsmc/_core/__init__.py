"""What every layer uses: errors, random numbers, compiling, input conversion, safe writes."""
