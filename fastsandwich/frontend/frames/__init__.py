"""The user's table, whatever library holds it, as plain numbers and labels."""
