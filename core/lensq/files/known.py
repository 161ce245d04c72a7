"""The formats that lensq knows by their columns. Each is a table of what its columns mean."""

from collections.abc import Mapping
from typing import NamedTuple


class KnownFormat(NamedTuple):
    """A file is in this format if it has all the columns of one of the `marks`.

    `columns` names the column of each role that no flag chose, with commas before its fallbacks. A format
    that has a `refusal` cannot be read rightly.
    """

    name: str
    marks: tuple[tuple[str, ...], ...]
    columns: Mapping[str, str]
    refusal: str = ""


# Google's product data specification. Facebook's catalogues use the same names, and add `status`.
FEED = KnownFormat(
    "a product feed",
    (("id", "availability"), ("id", "image_link"), ("id", "item_group_id"), ("id", "link", "price")),
    {
        "numbers.price": "price",
        "numbers.sale_price": "sale_price",
        "sale_period": "sale_price_effective_date",
        "available": "availability",
        "status": "status",
        "group": "item_group_id",
        "texts.url": "link",
        "texts.image": "image_link",
        "tags.brand": "brand",
        "tags.category": "product_type",
    },
)
CATALOGUES = (FEED,)

ORDERS = (
    KnownFormat(
        "Shopify's orders",
        (("Financial Status", "Lineitem name"), ("Financial Status", "Lineitem sku")),
        {"status": "Cancelled at,Financial Status"},
    ),
    # Its user_id is a member of staff, and its location_id a shop.
    KnownFormat(
        "orders from Shopify's API",
        (("line_items.sku", "customer.id"), ("line_items.sku", "line_items.variant_id", "location_id")),
        {"user": "customer.id", "item": "line_items.sku", "status": "cancelled_at,financial_status"},
    ),
    KnownFormat(
        "WooCommerce's orders",
        (("order_id", "line_item_1"),),
        {},
        "has each order's products packed into the columns line_item_1, line_item_2 and so on; "
        "export the orders with one row for each product",
    ),
)

# Whether an item can be ordered, by the letters and digits of its availability. These are the values of
# Google, Facebook and schema.org.
_IN_STOCK = """
    instock preorder backorder presale availablefororder buildtoorder madetoorder limitedavailability
    ondisplaytoorder onlineonly onbackorder available true yes 1
"""
_SOLD_OUT = """
    outofstock soldout discontinued pending markassold instoreonly reserved unavailable notavailable
    false no 0
"""
AVAILABILITY = dict.fromkeys(_IN_STOCK.split(), True) | dict.fromkeys(_SOLD_OUT.split(), False)
# The status of an order that brought nothing in. WooCommerce's database writes `wc-` before it.
VOID_STATUS = r"(?i)(wc-)?(cancell?ed|(fully[ _])?refunded|void(ed)?|failed|declined|expired|returned|trash)"
