"""A method's identity: what its models declare, which settings it uses, and the digest of both."""
