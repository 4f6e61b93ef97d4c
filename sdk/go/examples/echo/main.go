package main

import "caxton"

func init() {
	caxton.Register(caxton.Agent{
		OnMessage: func(message caxton.Message, _ caxton.Context) (any, error) {
			return message.Content, nil
		},
	})
}

func main() {}
