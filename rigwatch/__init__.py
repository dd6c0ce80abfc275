"""A live monitor for battery test rigs."""
