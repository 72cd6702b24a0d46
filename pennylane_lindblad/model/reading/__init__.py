"""Reading users' operators, states and models, in every form that is accepted."""
