"""A real server: certificates, the gateway, the SuperLink and runs over real sites."""
