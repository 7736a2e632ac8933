"""The methods that Ito and Sugasawa (2023) compare with grouped GEE. Studies reach them by name."""
