"""Check any adjoint against autodiff and finite differences."""
