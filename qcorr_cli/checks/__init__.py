"""Look for what spoils a correlation: narrow lines, bursts and changing power.

These modules measure each effect and supply its remedy. `estimation.flagging` decides from their
measurements which flags to raise.
"""
