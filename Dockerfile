FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json .npmrc tsconfig.json ./
COPY gen gen
COPY src src
RUN npm ci --omit=optional && npm prune --omit=dev --omit=optional --ignore-scripts

# No embedded Postgres here: the image needs DATABASE_URL.
FROM node:24-slim
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY migrations migrations
RUN ln -s /app/dist/src/cli/main.js /usr/local/bin/strathon-auth
ENV NODE_ENV=production STRATHON_AUTH_HOST=0.0.0.0
USER 1000:1000
EXPOSE 4318
ENTRYPOINT ["strathon-auth"]
CMD ["serve"]
