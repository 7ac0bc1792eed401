from voltroom.warm_up import warm_up

warm_up()
