from torchsan.backends.torch.segments import Block as Block
