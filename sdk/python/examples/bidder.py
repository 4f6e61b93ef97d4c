"""Bids for parcels by weight, at the rate that a tool gives, and counts the jobs that it wins."""

import caxton


class Bidder(caxton.Agent):
    def init(self, ctx: caxton.Context) -> None:
        ctx.advertise("shipping")
        ctx.state = 0

    def on_message(self, message: caxton.Message, ctx: caxton.Context) -> float | None:
        if message.performative == "cfp":
            if not isinstance(message.content, int | float):
                raise TypeError("the weight must be a number")
            return message.content * float(ctx.tool("rate", "python"))
        if message.performative == "accept-proposal":
            ctx.state += 1
            return int(ctx.state)
        return None


WitWorld = caxton.export(Bidder())
