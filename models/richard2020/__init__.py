"""Richard, Alizon, Choisy, Sofonea and Djidjou-Demasse (2020): age bands, time since infection, contacts."""
