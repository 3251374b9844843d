"""What operators have ordered on the control topic: mutes, changes to accept, and answers to incidents."""

from lkis_stream.control.orders import KEPT_SECONDS, Orders
from lkis_stream.control.records import FOREVER, Accept, Answer, ChannelMute, Mute, Order, Revert

__all__ = ["FOREVER", "KEPT_SECONDS", "Accept", "Answer", "ChannelMute", "Mute", "Order", "Orders", "Revert"]
