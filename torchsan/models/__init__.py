"""The models, each two weight laws and a kernel; their priors' properties; their Pyro programs."""
