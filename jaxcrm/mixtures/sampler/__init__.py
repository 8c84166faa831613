"""The Gibbs sampler. It knows no family."""
