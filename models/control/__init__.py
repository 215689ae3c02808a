"""What chooses setpoints: the policy, its gate, and extremum seeking."""
