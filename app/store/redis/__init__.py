"""All that speaks to Redis: connections, keys, stored values and Lua scripts."""
