"""A problem in, a verified plan out."""
