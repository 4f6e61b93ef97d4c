// Bids for parcels by weight, at the rate that a tool gives, and counts the jobs that it wins.
package main

import (
	"caxton"
	"encoding/json"
	"errors"
)

func init() {
	caxton.Register(caxton.Agent{Init: start, OnMessage: handle})
}

func start(ctx caxton.Context) error {
	ctx.Advertise("shipping")
	ctx.SetState(0)
	return nil
}

func handle(message caxton.Message, ctx caxton.Context) (any, error) {
	switch message.Performative {
	case "cfp":
		var kg, rate float64
		if json.Unmarshal(message.Content, &kg) != nil {
			return nil, errors.New("the weight must be a number")
		}
		err := ctx.Tool(&rate, "rate", "go")
		return kg * rate, err
	case "accept-proposal":
		var won int
		err := ctx.State(&won)
		ctx.SetState(won + 1)
		return won + 1, err
	}
	return nil, nil
}

func main() {}
