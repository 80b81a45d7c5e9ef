"""The sham study: real curves are dealt at random into groups, and a known effect is planted."""
