"""The sampler that `SlotGibbs` and `infer` use for a model that observes a mixture."""
