"""Time, memory and quality of the attention: alone, in a layer, and in whole models."""
