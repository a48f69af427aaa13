"""Opens a site's database."""

from controller.site.model import Site
from storage.database import Database
from storage.store import Store


def store_of(site: Site) -> Store:
    """The site's records in its database."""
    return Store(Database(site.storage_url, site.settings.storage.password()), site.name)
