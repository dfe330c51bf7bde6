"""Plans for other programs: tables, JSON and OCPP requests."""
