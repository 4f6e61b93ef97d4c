import caxton


class Echo(caxton.Agent):
    def on_message(self, message: caxton.Message, ctx: caxton.Context) -> None:
        if message.performative == "request":
            ctx.reply("inform", message.content)


WitWorld = caxton.export(Echo())
