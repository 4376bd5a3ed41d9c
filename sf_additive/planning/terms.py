from sf_additive.queries.expectation import PhotonTotal

__all__ = ["PhotonTotal"]
