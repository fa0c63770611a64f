"""Real federations: certificates, site bundles, the server's services and the device's client."""
