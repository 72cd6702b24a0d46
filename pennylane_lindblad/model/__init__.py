"""What is simulated: operators, states, the Lindbladian and its Pauli-basis form."""
