"""The solve behind `solver`: one evaluation a step, on a state whose layout can never change."""
