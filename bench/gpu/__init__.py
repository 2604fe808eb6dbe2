"""What can be known of the GPU kernels without a GPU: registers, shared memory and bytes moved."""
